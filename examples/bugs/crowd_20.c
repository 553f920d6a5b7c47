/* One checker among 20 look-alike threads. */
#define SETTERS 20
#include "crowd.h"
