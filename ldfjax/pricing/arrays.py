from ldfjax.pricing.bounds import count_below as count_below
