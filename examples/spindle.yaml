# A spindle in an active bearing. Its unbalance and runout repeat with its angle, at any speed. The numbers are made up.
dt: 0.0002
output_unit: µm
parameters:
  resonance: {nominal: 700, percent: 5}
  gain: {nominal: 1.93e7, percent: 10}
plant: {continuous: {modes: [{hz: resonance, damping: 0.1, gain: gain}]}}
true_plants: {draws: 4, whole_box: true}
controller: {continuous: {num: [150], den: [1, 0]}}
injection: input
filter: {kind: energy}
scenarios:
  - name: 1,800 rpm
    disturbance:
      rotation: {hz: 30}
      orders: &runout [{order: 1, amplitude: 2}, {order: 2, amplitude: 0.6, phase: 1}, {order: 3.5, amplitude: 0.3}]
      noise_std: 0.01
  - {name: "6,000 rpm", disturbance: {rotation: {hz: 100}, orders: *runout, noise_std: 0.01}}
  - {name: run-up, disturbance: {rotation: {start_hz: 30, end_hz: 100}, orders: *runout, noise_std: 0.01}}
simulation: {duration: 2, switch_on: 0.2}
learner: {kind: rls, taps: 0, orders: [1, 2, 3.5], forgetting: 0.99}
sweep: {beta: {fractions: [0.9]}, samples: 12}
