"""OpenFlow 1.3 connections. Only `adapter` imports os-ken or Ryu."""
