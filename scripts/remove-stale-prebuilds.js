// Part of `prepare`, which npm runs whenever it packs a checkout, even to install it from a folder.
require('./prebuild-stamps.js').removeStalePrebuilds();
