graph [
  Network "Sample"
  Note "A made-up network in the Topology Zoo's layout, with its gaps and repeats"
  label "Sample"
  node [
    id 0
    label "Greenwich"
    Longitude 0.0
    Internal 1
    Latitude 0.0
  ]
  node [
    id 1
    label "Twin"
    Longitude 20.0
    Internal 1
    Latitude 0.0
  ]
  node [
    id 2
    label "Twin"
    Longitude 40.0
    Internal 1
    Latitude 0.0
  ]
  node [
    id 3
    label "None"
    hyperedge 1
  ]
  node [
    id 4
    label "Z&#252;rich &amp; Co"
    Internal 0
  ]
  edge [
    source 0
    target 3
  ]
  edge [
    source 3
    target 1
  ]
  edge [
    source 1
    target 2
    LinkSpeedRaw 1000000000.0
  ]
  edge [
    source 1
    target 2
    LinkSpeedRaw 2500000000.0
  ]
  edge [
    source 2
    target 4
    LinkSpeedRaw 1000000000.0
  ]
  edge [
    source 2
    target 4
  ]
  edge [
    source 2
    target 2
  ]
]
