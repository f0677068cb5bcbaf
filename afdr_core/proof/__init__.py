"""What is proved: the norms of M, and the certificate that rests on them."""
