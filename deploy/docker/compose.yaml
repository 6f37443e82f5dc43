# The built-in demo on simulated devices, in real time. docs/deployment.md has the rest.
#   ENAAM_MQTT_PASSWORD=$(openssl rand -hex 16) docker compose -f deploy/docker/compose.yaml up
name: enaam

x-service: &service
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  environment:
    ENAAM_MQTT_USER: enaam
    ENAAM_MQTT_PASSWORD: ${ENAAM_MQTT_PASSWORD:?set it to a password for the broker}
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 90s

services:
  broker:
    <<: *service
    command: [broker, --host, 0.0.0.0]
    ports: ["127.0.0.1:1883:1883"]

  controller:
    <<: *service
    command: [controller, --broker, "mqtt://broker"]
    volumes: ["controller:/var/lib/enaam"]

  sites:
    <<: *service
    command: [site, --cluster, c1, c2, c3, c4, --broker, "mqtt://broker"]
    volumes: ["sites:/var/lib/enaam"]
    depends_on: [watchdog]

  # It finds the sites' deadlines, and they find its lock, in the volume that they share.
  watchdog:
    <<: *service
    command: [watchdog, --cluster, c1, c2, c3, c4]
    volumes: ["sites:/var/lib/enaam"]

  dashboard:
    <<: *service
    command: [dashboard, --broker, "mqtt://broker", --host, 0.0.0.0]
    ports: ["127.0.0.1:8050:8050"]

volumes:
  controller:
  sites:
