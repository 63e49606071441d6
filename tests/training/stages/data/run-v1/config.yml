model:
  lattice:
  - 5
  - 5
  - 4
  projection: disc
  image:
  - 16
  - 16
  encoder_channels:
  - 4
  - 4
  pooled: 2
  token_width: 8
  token_layers: 1
  heads: 2
  feed_forward: 8
  anchor_width: 8
  bearing_channels: 2
  emission_width: 2
  head_width: 8
  query_width: 8
  octaves: 2
  bearing_sampling: true
  query_conditioning: true
  learned_renderer: false
encoder:
  steps: 4
  learning_rate: 0.003
  warm_up: 0
  cosine_decay: true
  weight_decay: 0.0
  report_every: 2
  sets: 2
  references: 6
  temperature: 0.1
field:
  steps: 6
  learning_rate: 0.003
  warm_up: 2
  cosine_decay: true
  weight_decay: 0.05
  report_every: 2
  rooms: 1
  references:
  - 2
  - 6
  queries: 8
  content_queries: 32
  margin_queries: 32
  content_weight: 0.1
  content_warm_in: 400
  margin_weight: 0.25
  margin: 0.02
  margin_every: 2
  uncertainty_weight: 1.0
  psnr_weight: 0.2
  ranking_weight: 1.0
  max_gradient_norm: 1.0
  grid_cells: 3600
  anchors: 40
  mirror: true
  partial_share: 0.3
  turn_jitter_deg: 4.0
  size_jitter: 0.1
reference_pool: 256
validation_references: 6
validation_queries: 48
seed: 0
