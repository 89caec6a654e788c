"""From a quadratic model of the loss to a sparse model. A held-out site runs it too."""
