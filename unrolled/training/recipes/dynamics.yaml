# Learns how your signal moves, from its measurements alone: sparse-kf train --recipe dynamics --data PATH -o RUN
model: auto-dynamics
minutes: 5
