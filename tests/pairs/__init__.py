"""Every kind of fit, alone and in pairs, under every operation."""
