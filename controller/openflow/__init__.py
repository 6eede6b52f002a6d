"""The Ryu app, the switches' connections, and making the switches hold the rules.

ryu_app     the Ryu app: turns the switches' messages into events
events      those events, and the `Channel` by which the control loop talks back

Making the switches hold the rules, on the loop's thread:

reconciler  takes each part of the rules through make before break
session     sends one switch a batch at a time, and takes up its answers
tables      what one switch should hold, what it does, and what may be sent next
admission   keeps the switches that cannot be used, to report them
ordering    the order of classifier changes in which no packet skips its chain

Connections, on their own threads:

server      listens for switches, and starts and stops the apps; `tls` secures it
framework   os-ken or Ryu
datapath    one switch's socket, whose messages go to our app and to the users'
versions    who a switch is that does not speak OpenFlow 1.3
connection  the `Channel`: matches replies to requests
codec       rules to and from messages; `packing` and `unpacking` do the bulk ones directly

Users' own apps:

app_loader  finds them
user_apps   runs them on a thread of their own; `green` confines Ryu's eventlet to it
"""
