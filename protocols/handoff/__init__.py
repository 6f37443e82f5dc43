"""The handoff: how a site switches its radio off while a neighbour serves its users.

Theory of operation
===================

The promise (S1) is that a sleeping site always has an awake host. It must hold when messages are
lost, late, repeated or reordered, when any process dies at any moment, and when two controllers
give opposite orders. So a controller only proposes. The two sites decide, by a lease: the host's
promise to stay awake until a stated time.

    controller        guest                              host
        | -- sleep --> |                                  |
        |              | ------------ request ----------> | checks its state and room
        |              | <-------- grant, until T ------- | saves the grant, then sends it
        |              | sleeps, with a timer set to T    |
        |              | ------- renew, each step ------> | a new grant moves T
        |              | wakes                            |
        |              | ------------ release ----------> | is free to sleep

`guest` and `host` are the two roles, and `station` joins them for one site. None does I/O. Each
takes events and the time, and returns effects that the base station's agent carries out in order.

Why S1 holds
------------

Take a guest G that sleeps on a host H under a grant that ends at T. Let E be the most by which two
clocks disagree.

1. G is awake by T on its own clock. It sleeps only on a grant, and the timer is in the radio or in
   the watchdog, so waking needs neither a message nor G's agent.
2. H counts the grant until G releases it. A recall does not end it: it only asks G to wake.
3. A release can be trusted. G sends it after its radio has woken or moved to another host, and
   never accepts that lease's id again. So a late grant cannot put G back to sleep, and a late
   release cannot end a newer lease. If the radio fails to obey, G releases nothing.
4. H stays awake while it counts a grant. A site asks for a lease only while it counts none, and
   grants one only while it is awake and not asking. Both rules are applied in one process, an
   event at a time, so two sites that ask each other at once are both refused.
5. A crash does not make H forget. It saves a grant before it sends it. If that record is lost, it
   stays awake for as long as any lease could last: two steps, and the clock error.

By 1 and 3, G sleeps only until T or its release. By 2, 4 and 5, H is awake for all that time. No
step relies on a message arriving. A lost one can only make G wake sooner, or H stay awake longer.

When a radio fails to wake
--------------------------

Step 1 then fails, but steps 2 to 4 do not need it, so H stays awake (S7). From T + E on, H asks G
twice a step to confirm. G may have lost the lease in a crash, or its release may have been lost. It
releases the lease once it has woken its radio, or if it sleeps on another lease. It does not do so
before T, since a call to sleep that hung could take effect until then. H also drops the ended lease
if G renews a newer one with it, which then binds in its place.

S7 needs H's saved grants. If they are lost, H waits only as step 5 says, and it is left to the
controller to keep awake every neighbour of a radio that sleeps with no host.

When the host's hardware fails
------------------------------

No protocol can keep that host awake, so the lease bounds the harm (S2). A grant ends at most two
steps after H last read its own radio as sound. A failed host cannot renew, and G's timer wakes it.

docs/safety.md has the assumptions, the guest's state diagram and how the promises are tested.
"""
