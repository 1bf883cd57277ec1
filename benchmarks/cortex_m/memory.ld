/* Arm's MPS2 board with the image AN386. QEMU starts with its RAM cleared. */
ENTRY(start)
SECTIONS {
    .text 0 : { KEEP(*(.vectors)) *(.text* .rodata*) }
    .bss 0x20000000 : { *(.bss* COMMON) }
}
