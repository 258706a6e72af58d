// Runs ATmega328P firmware with its UART on standard input and output. Standard error gets the SPI
// traffic: "[" and "]" for the select line, bytes in hex, and "L" for a latch pulse.
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "avr_ioport.h"
#include "avr_spi.h"
#include "avr_uart.h"
#include "sim_avr.h"
#include "sim_elf.h"

static avr_t *avr;
static int uart_has_room, selected;
static uint32_t shifted;

static void on_uart(avr_irq_t *irq, uint32_t value, void *_) { write(1, &value, 1); }
static void on_flow(avr_irq_t *irq, uint32_t value, void *is_on) { uart_has_room = is_on != NULL; }
static void on_latch(avr_irq_t *irq, uint32_t high, void *_) { if (high) fputs("L ", stderr); }

static void on_select(avr_irq_t *irq, uint32_t high, void *_) {
  if (!high && avr->cycle > 100000) selected = 1, fputs("[", stderr);
  if (high && selected) selected = 0, fputs("]", stderr);
}

// MISO answers a read of an ADAR1000's scratch register with what was last written there.
static void on_spi(avr_irq_t *irq, uint32_t value, void *_) {
  static uint8_t scratch[4];
  fprintf(stderr, "%02X", value & 0xFF);
  shifted = shifted << 8 | (value & 0xFF);
  int is_scratch = ++selected == 4 && (shifted >> 8 & 0xFFF) == 0x00A, chip = shifted >> 21 & 3;
  int is_read = shifted >> 23 & 1;
  if (is_scratch && !is_read) scratch[chip] = value;
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_SPI_GETIRQ(0), SPI_IRQ_INPUT), is_scratch && is_read ? scratch[chip] : 0);
}

static void watch(uint32_t device, int line, avr_irq_notify_t notify, void *argument) {
  avr_irq_register_notify(avr_io_getirq(avr, device, line), notify, argument);
}

int main(int count, char **arguments) {
  static elf_firmware_t firmware;
  uint32_t uart = AVR_IOCTL_UART_GETIRQ('0'), flags = 0;
  int serial = dup(1);
  dup2(open("/dev/null", O_WRONLY), 1);  // simavr reports its loading on standard output
  if (elf_read_firmware(arguments[1], &firmware)) return 1;
  firmware.frequency = 16000000;
  avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  avr_load_firmware(avr, &firmware);
  fflush(stdout);
  dup2(serial, 1);
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
  watch(uart, UART_IRQ_OUTPUT, on_uart, NULL);
  watch(uart, UART_IRQ_OUT_XON, on_flow, avr);
  watch(uart, UART_IRQ_OUT_XOFF, on_flow, NULL);
  watch(AVR_IOCTL_SPI_GETIRQ(0), SPI_IRQ_OUTPUT, on_spi, NULL);
  watch(AVR_IOCTL_IOPORT_GETIRQ('B'), 1, on_latch, NULL);
  watch(AVR_IOCTL_IOPORT_GETIRQ('B'), 2, on_select, NULL);
  fcntl(0, F_SETFL, O_NONBLOCK);
  for (;;) {
    for (int step = 0; step < 2000; step++)
      if (avr_run(avr) == cpu_Crashed) return 1;
    uint8_t byte;
    while (uart_has_room && read(0, &byte, 1) == 1) avr_raise_irq(avr_io_getirq(avr, uart, UART_IRQ_INPUT), byte);
  }
}
