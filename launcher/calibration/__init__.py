"""Finding alarm thresholds that suit one grid."""
