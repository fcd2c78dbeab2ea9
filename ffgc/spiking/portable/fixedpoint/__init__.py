"""A Kalman filter as arithmetic in fixed point: recursion → program → evaluation on trials → sizing."""
