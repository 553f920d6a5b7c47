/* As a shared library it has the answer, and as a program it asks for it. */
#ifdef LIBRARY
int answer(void) { return 42; }
#else
int answer(void);
int main(void) { return answer(); }
#endif
