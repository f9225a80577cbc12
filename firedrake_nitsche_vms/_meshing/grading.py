"""How fast the layers along a wall grow."""

#: A level's distance from the wall, divided by that of the level before. With the coarser grading
#: 2.5, the fluxes of linear elements are wrong by 2%.
DEFAULT_GROWTH = 1 / 0.55
