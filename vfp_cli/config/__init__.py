"""From the command line to built components. Hydra and OmegaConf stop here."""
