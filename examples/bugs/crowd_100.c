/* One checker among 100 look-alike threads. */
#define SETTERS 100
#include "crowd.h"
