"""How neighbours talk.

`protocol` holds the rules, as a state machine that is built from `handshake`, `liveness`, `packets`,
`shares`, `poll` and `barriers`. `elastic` changes some of the rules for runs that may lose nodes. `links`
carries the frames over ZeroMQ, and `peers` turns it all into blocking calls with a clock.
"""
