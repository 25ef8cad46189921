"""From the command line's words to a plain config. Hydra and OmegaConf stop here."""
