format_version: 1
reco: {reco_x: [-inf, -1, 0, 1, inf]}
data: {counts: [6, 11, 9, 4]}
processes:
  signal: {truth: truth.yml, events: events.csv, selection: passed, weight: w, scale: 0.2}
  noise: {selected: events.csv, cut: passed == 0, scale: 0.1, normalisation: 0.2}
toys: {count: 3, columns: {reco_x: "reco_x + 0.1 * ({toy} - 1)"}}
