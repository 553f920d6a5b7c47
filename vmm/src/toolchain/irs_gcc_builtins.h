/* Included ahead of every file that `irs-vmm cc` gives to GCC.
 * GCC expands these builtins in place after it has put in its hooks, and -fno-builtin does not reach their
 * __builtin_ spellings, which the C++ library uses. This makes them calls, which the linker wraps.
 * SPDX-License-Identifier: MIT OR Apache-2.0 */
#if !defined IRS_GCC_BUILTINS_H && !defined __ASSEMBLER__
#define IRS_GCC_BUILTINS_H
#pragma GCC system_header

#define IRS_CALLS(name) __asm__(#name) __attribute__((__nothrow__, __visibility__("default")))
extern void *__irs_memcpy(void *, const void *, __SIZE_TYPE__) IRS_CALLS(memcpy);
extern void *__irs_memmove(void *, const void *, __SIZE_TYPE__) IRS_CALLS(memmove);
extern void *__irs_memset(void *, int, __SIZE_TYPE__) IRS_CALLS(memset);
extern char *__irs_strcpy(char *, const char *) IRS_CALLS(strcpy);
extern char *__irs_strncpy(char *, const char *, __SIZE_TYPE__) IRS_CALLS(strncpy);
#undef IRS_CALLS

#define __builtin_memcpy(...) __irs_memcpy(__VA_ARGS__)
#define __builtin_memmove(...) __irs_memmove(__VA_ARGS__)
#define __builtin_memset(...) __irs_memset(__VA_ARGS__)
#define __builtin_strcpy(...) __irs_strcpy(__VA_ARGS__)
#define __builtin_strncpy(...) __irs_strncpy(__VA_ARGS__)

#endif
