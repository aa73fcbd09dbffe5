"""Hands tensors to the CPU loops of `torchgpssm.compiled`, and takes their results back."""
