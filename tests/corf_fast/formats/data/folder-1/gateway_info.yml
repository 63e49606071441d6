# Metres, hertz and degrees. The orientation is a quaternion (x, y, z, w) from array to world.
format_version: 1
dataset_name: two-points
gateway1:
  position: [0.0, 0.0, 2.0]
  orientation: [0.3000364692638429, 0.7243521133033078, 0.5734696212933217, 0.2375388947486565]
frequency: 2400000000.0
array:
  elements:
  - [-0.06, -0.03, 0.0]
  - [0.0, -0.03, 0.0]
  - [0.06, -0.03, 0.0]
  - [-0.06, 0.03, 0.0]
  - [0.0, 0.03, 0.0]
  - [0.06, 0.03, 0.0]
grid:
  elevation_deg: {first: 15.0, last: 90.0, step: 15.0}
  azimuth_deg: {first: 0.0, last: 330.0, step: 30.0}
room_size: [5.0, 5.0, 3.0]
