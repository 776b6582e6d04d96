"""Lasting patterns: within a tile, each layer is a level plus a combination of other layers.

    y_t(s) = level_t + sum over u of b_tu x_u(s) + w_t(s)

x_u is layer u with its gaps completed, b_t has a Gaussian prior, and w is the model's field.

A layer is one time of a cube, or one spell of a swath's observations. The effects of any covariates
are taken off first, so that they still hold at places that were never seen.

1. Places. Sites that repeat are used as they are. A swath's are averaged in cells about as wide as
   its pixels.
2. Patterns. Up to 128 of the clearest layers are chosen, of those that see 5% of the tile. Each is
   completed by regression on clearer ones, and by interpolating what that leaves. If up to 2,048
   layers hold over four times the data of those, they are pooled into principal components instead.
3. Amplitudes. They are fitted to contrasts between neighbouring places, as generalised least
   squares would, since a day's own weather rules its broad shape. Their prior is centred on the
   pattern that all layers share, which a layer with under ten contrasts simply takes. They are
   fitted before the field, and known errors do not weigh them.
4. Levels. A tile's level is the mean of what the patterns leave. Where a tile has no data, it is
   kriged from other tiles and other times.
5. Tiles. One holds about four million places × layers, but from 1,000 to 16,000 places. Each
   overlaps its neighbours by a fifth of its width on either side, where they are blended by smooth
   weights. Each is a few Dask tasks, so the cost is linear in places and in times.
6. The field is fitted to what is left. Between layers and between places, the patterns are kriged.

The sd adds the errors of the amplitudes, of the completed values, of a kriged level, and of the
patterns between places and layers. In draws and areal means, each of these is a random field of
roughly its own scales, so their sum is exact at each cell and approximate over areas. Between
places, the error reaches only about as far as the places are apart, so it averages out over many.

A layer that is spoilt by unflagged cloud can lend a little of that to its neighbours in time, most
of all to an empty one. Barriers rule patterns out, since a tile's level and amplitudes cross them.
"""
