"""The heavy operations in torch, in compiled CPU loops and in Triton, and the choice among them."""
