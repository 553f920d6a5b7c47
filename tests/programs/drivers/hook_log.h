#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

enum kind { READ, WRITE, ATOMIC, FENCE };

/* Ends the program unless a hook of this kind has covered `address` since the log was last cleared. */
void expect_hook(const char *statement, enum kind kind, const volatile void *address);
void clear_log(void);

#ifdef __cplusplus
}
#endif
