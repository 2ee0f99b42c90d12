"""RDM files: our own, and the forms in which models and other tools' RDMs come."""
