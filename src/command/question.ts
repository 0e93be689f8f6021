/** Asks on the terminal. Standard input may be carrying the image, so the question goes to /dev/tty. */
import { O_RDWR, POLLIN } from "../../ffi/constants.ts";
import { open } from "../../ffi/files.ts";
import { read } from "../../ffi/io.ts";
import { isTerminal } from "../../ffi/ioctl.ts";
import { view } from "../../ffi/memory.ts";
import { waitOut } from "../endpoint/port.ts";
import { allocate } from "../memory.ts";
import { escaped, writeText } from "../report/terminal.ts";
import type { Watch } from "../tally.ts";

const LONGEST_LINE = 4096;

/** Undefined with no terminal. A run with all three descriptors redirected is a script's, wherever it started. */
export function findTerminal(): number | undefined {
  if (![0, 1, 2].some(isTerminal)) return undefined;
  const fd = open("/dev/tty", O_RDWR);
  return fd >= 0 ? fd : isTerminal(0) ? 0 : undefined;
}

/** Only `y` or `yes` is yes. */
export function ask(terminal: number, lines: readonly string[], question: string, watch: Watch): boolean {
  if (writeText(terminal, `${[...lines, question].map(escaped).join("\n")} [y/N] `) < 0) return false;
  const answer = allocate(LONGEST_LINE);
  watch.mayBlock();
  let got = read(terminal, answer, LONGEST_LINE);
  while (waitOut(got, terminal, POLLIN, true, watch)) got = read(terminal, answer, LONGEST_LINE);
  return got > 0 && /^y(es)?$/i.test(view(answer, got).toString().trim());
}
