"""Speaking to boards, radios, meters and positioners. Start at interfaces.py."""
