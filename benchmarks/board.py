"""Building a program for a Cortex-M7, and running it on an emulated board."""

import shutil
import subprocess

IS_INSTALLED = all(map(shutil.which, ("arm-none-eabi-gcc", "qemu-system-arm")))
GCC = [
    "arm-none-eabi-gcc",
    "-O2",
    "-mcpu=cortex-m7",
    "-mthumb",
    "-mfloat-abi=hard",
    "-mfpu=fpv5-d16",
]
QEMU = ["qemu-system-arm", "-M", "mps2-an500", "-nographic", "-semihosting", "-nic", "none"]

START = """
void _start(void);
static void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* turns the FPU on */
    __asm__ volatile("dsb; isb");
    _start();
}
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset};
"""

# Paints the stack, replays the self-test, and sees how deep that went.
STACK = r"""
#include <stdio.h>
int PREFIX_selftest(void);
int main(void) {
    volatile unsigned char *top, *deepest;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int i = 1; i <= 8000; i++) top[-i] = 0xA5;
    const int failures = PREFIX_selftest();
    for (deepest = top - 8000; *deepest == 0xA5;) deepest++;
    printf("%d\n", (int)(top - deepest));
    return failures;
}
"""


def run(folder, program, *arguments):
    """What `program` prints on the board. The `arguments` go to the compiler."""
    (folder / "board").mkdir(exist_ok=True)
    (folder / "board/start.c").write_text(START)
    (folder / "board/main.c").write_text(program)
    link = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-lm", "-o", "board/m7.elf"]
    sources = ["board/start.c", "board/main.c", *arguments]
    subprocess.run([*GCC, "-I.", *sources, *link], cwd=folder, check=True)
    emulate = [*QEMU, "-kernel", "board/m7.elf"]
    quiet = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.check_output(emulate, cwd=folder, text=True, timeout=120, **quiet)


def footprint(folder, prefix):
    """The bytes of flash, of the memory struct and of stack that an exported controller takes."""

    def sizes(source):
        subprocess.run([*GCC, "-c", source, "-o", "size.o"], cwd=folder, check=True)
        table = subprocess.check_output(["arm-none-eabi-size", "size.o"], cwd=folder, text=True)
        return [int(cell) for cell in table.splitlines()[1].split()[:3]]

    (folder / "size.c").write_text(f'#include "{prefix}.h"\n{prefix}_memory memory;\n')
    memory = sum(sizes("size.c"))
    (folder / "size.c").unlink()
    flash, *variables = sizes(f"{prefix}.c")
    assert variables == [0, 0], "the kernel has a global"
    test = f"selftest/{prefix}_selftest.c"
    stack = run(folder, STACK.replace("PREFIX", prefix), "-DPNP_NO_MAIN", test, "size.o")
    return flash, memory, int(stack)
