# Inside the root: the install steps of docs/deployment.md, for a controller and for a site.
set -euo pipefail
. /root/trial/common.sh
cd /root/enaam
export DEBIAN_FRONTEND=noninteractive

printf '#!/bin/sh\nexit 101\n' | install /dev/fd/0 /usr/sbin/policy-rc.d
step "apt-get update" apt-get update
step "Debian's packages" apt-get install -y --no-install-recommends \
  systemd dbus curl mosquitto mosquitto-clients gcc libvirt-dev pkg-config python3-dev

step "a full install" sh -c 'python3 -m venv /opt/enaam && /opt/enaam/bin/pip install .'
install -D -t /etc/enaam /root/trial/network/*
cd /etc/enaam
step "a certificate" openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost \
  -addext subjectAltName=DNS:localhost -keyout broker.key -out ca.pem
step "the broker's files" /opt/enaam/bin/enaam broker config scenario.toml \
  --out /etc/enaam/broker --cert ca.pem --key broker.key
cp -r broker/passwords passwords
chown -R mosquitto broker broker.key
cd /root/enaam

# One machine stands for two: the controller and the dashboard see the full install as /opt/enaam.
mv /opt/enaam /opt/enaam-full
for unit in controller dashboard; do
  printf '[Service]\nBindReadOnlyPaths=/opt/enaam-full:/opt/enaam\n' |
    install -D -m 644 /dev/fd/0 "/etc/systemd/system/enaam-$unit@.service.d/install.conf"
done

step "a site's install" env ENAAM_VENV=/opt/enaam deploy/setup.sh site libvirt
groupadd --system libvirt # The daemon's package would make it.
useradd --system --groups libvirt enaam
cp deploy/systemd/* /etc/systemd/system/
