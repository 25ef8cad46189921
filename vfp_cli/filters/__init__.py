"""The filters. `presets` composes the named ones from the parts beside it."""
