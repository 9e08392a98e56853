/* A part with 128 kB of flash and 256 kB of RAM. A program that needs more does not link. */
MEMORY {
    FLASH (rx) : ORIGIN = 0, LENGTH = 128000
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 256000
}
ENTRY(start)
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : ALIGN(8) { data_start = .; *(.data*) . = ALIGN(8); data_end = .; } > RAM AT > FLASH
    .bss : { *(.bss*) *(COMMON) . = ALIGN(8); zeros_end = .; } > RAM
    data_image = LOADADDR(.data);
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
