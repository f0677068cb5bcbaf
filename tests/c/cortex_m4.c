/* The least start-up code for QEMU's mps2-an386 board. The C library talks to the host by semihosting. */
#include <stdlib.h>

void _start(void);

static void reset(void)
{
    *(volatile unsigned long *)0xE000ED88 |= 0xFUL << 20; /* switch the FPU on */
    __asm__ volatile("dsb\n isb");
    _start();
}

static void fault(void)
{
    _Exit(99);
}

/* The first entry is the stack's top. The linker puts these at address 0. */
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset, fault, fault,
};
