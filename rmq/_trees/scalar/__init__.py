"""Steps onto one ordered grid."""
