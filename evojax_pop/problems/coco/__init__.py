"""The bbob suite of COCO, from the definitions of Hansen, Finck, Ros and Auger (2009)."""
