"""The sum-product rules, as far as both back ends share them."""
