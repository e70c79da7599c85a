"""From the text of a study, and of the files that it names, to a checked grid."""
