/* The IRS interface of a program built with `irs-vmm cc --manual`. */
