"""A three-phase study's periods, faults and restorations, evaluated against their limits."""
