"""Whether a subject's runs are aligned to each other."""
