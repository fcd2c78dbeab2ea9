"""The spiking back end. Brian2 is imported only here, and only when a network is built."""
