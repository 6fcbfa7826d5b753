from enum import IntEnum

class Status(IntEnum):
    OK = 0
    BAD_SHAPE = 1
    NOT_STATIONARY = 2
    SINGULAR = 3
    ILL_CONDITIONED = 4
    NOT_FINITE = 5
