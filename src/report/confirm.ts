/** Asks on the terminal. Standard input may be carrying the image, so the question goes to /dev/tty. */
import { O_RDWR, POLLIN } from "../../ffi/constants.ts";
import { open } from "../../ffi/files.ts";
import { read } from "../../ffi/io.ts";
import { isTerminal } from "../../ffi/ioctl.ts";
import { view } from "../../ffi/memory.ts";
import { allocate } from "../base/memory.ts";
import { escaped } from "../base/quote.ts";
import { humanSize } from "../base/units.ts";
import { describeDisk } from "../device/describe.ts";
import type { Claims } from "../device/guards.ts";
import { nodeNumbered } from "../device/sysfs.ts";
import { readStack } from "../device/usage.ts";
import { type OpenFile, waitOut } from "../endpoint/file.ts";
import { Failure, Status } from "../failure.ts";
import type { Reporter } from "../tally.ts";
import { writeText } from "./terminal.ts";

const LONGEST_LINE = 4096;

/** Undefined with no terminal. A run with all three descriptors redirected is a script's, wherever it started. */
function findTerminal(): number | undefined {
  if (![0, 1, 2].some(isTerminal)) return undefined;
  const fd = open("/dev/tty", O_RDWR);
  return fd >= 0 ? fd : isTerminal(0) ? 0 : undefined;
}

/** Only `y` or `yes` is yes. */
function ask(terminal: number, lines: readonly string[], question: string, reporter: Reporter): boolean {
  if (writeText(terminal, `${[...lines, question].map(escaped).join("\n")} [y/N] `) < 0) return false;
  const answer = allocate(LONGEST_LINE);
  reporter.mayBlock();
  let got = read(terminal, answer, LONGEST_LINE);
  while (waitOut(got, terminal, POLLIN, true, reporter)) got = read(terminal, answer, LONGEST_LINE);
  return got > 0 && /^y(es)?$/i.test(view(answer, got).toString().trim());
}

/** Labels, models and mount points are a stranger's text, so they are escaped wherever the line goes. */
function targetLine({ name, size = 0n, stat: { device } }: OpenFile): string {
  const node = nodeNumbered(device);
  const disk = node && describeDisk(node, readStack());
  const labels = disk?.labels.length ? `labels: ${disk.labels.join(", ")}` : "no labels";
  const facts = [humanSize(Number(size)), disk?.model || "unknown model", labels, ...(disk?.uses ?? [])];
  return `  ${name}, ${escaped(facts.join(", "))}`;
}

/** `--force` is no answer: it overrides guards, not the person. */
export function confirm(intent: string, claimed: Claims, yes: boolean, reporter: Reporter): void {
  const targets = claimed.flatMap((file) => (file ? [targetLine(file)] : []));
  if (yes) {
    for (const line of targets) reporter.notice({ kind: "text", subject: "target", text: line.trim() });
    return;
  }
  const terminal = findTerminal();
  if (terminal === undefined) {
    throw new Failure(Status.refused, undefined, "there is no terminal to ask on; --yes goes ahead without asking");
  }
  if (!ask(terminal, [`${intent}:`, ...targets], "What is there now will be lost. Go ahead?", reporter)) {
    throw new Failure(Status.refused, undefined, "not confirmed; nothing was written");
  }
}
