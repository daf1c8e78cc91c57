# Maps of a layer's properties.
