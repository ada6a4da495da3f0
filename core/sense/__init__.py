"""Sensing with a calibrated antenna: which configurations to use, and what their readings show."""
