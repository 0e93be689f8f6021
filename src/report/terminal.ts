/** Text on a descriptor. `process.stdout` and `process.stderr` are never touched: that would set O_NONBLOCK on them. */
import { bytesOf } from "../../ffi/bytes.ts";
import { EAGAIN, EINTR, ENOSPC, POLLOUT } from "../../ffi/constants.ts";
import { poll, write } from "../../ffi/io.ts";
import { isTerminal, terminalColumns } from "../../ffi/ioctl.ts";
import { addressOf } from "../../ffi/memory.ts";
import { callFailure } from "../failure.ts";

export const STDERR = 2;
const STDOUT = 1;

const USUAL_COLUMNS = 80;
const HURRIED_WAIT_MS = 20;

/** What text is shown on. Asked only when it matters, since each answer is a system call. */
export interface Display {
  isTerminal(): boolean;
  /** True on a terminal that can redraw a line. */
  isLive(): boolean;
  hasColor(): boolean;
  columns(): number;
}

export function displayOf(fd: number): Display {
  let terminal: boolean | undefined;
  const display: Display = {
    isTerminal: (): boolean => {
      terminal ??= isTerminal(fd);
      return terminal;
    },
    isLive: (): boolean => display.isTerminal() && process.env.TERM !== "dumb",
    hasColor: (): boolean => display.isLive() && !process.env.NO_COLOR,
    columns: (): number => Math.max(0, terminalColumns(fd)) || USUAL_COLUMNS,
  };
  return display;
}

/** Writes control characters, direction overrides and bytes that are not UTF-8 as escapes. */
export function escaped(text: string): string {
  return text.replace(/[\p{Cc}\p{Cs}\u202a-\u202e\u2066-\u2069]/gu, (character: string): string => {
    const code = character.charCodeAt(0);
    return code > 0xff && code < 0xd800
      ? `\\u${code.toString(16)}`
      : `\\x${(code & 0xff).toString(16).padStart(2, "0")}`;
  });
}

/** A line that may hold names, made safe for where it is going. */
export function safeLine(text: string, display: Display): string {
  return `${display.isTerminal() ? escaped(text) : text}\n`;
}

/** 0, or minus errno. While `hurried` says so, it gives up on a reader that has stalled. */
export function writeText(fd: number, text: string, hurried: () => boolean = (): boolean => false): number {
  const bytes = bytesOf(text);
  for (let done = 0; done < bytes.length; ) {
    // A poll that the watcher interrupts has found no room either.
    if (hurried() && poll(fd, POLLOUT, HURRIED_WAIT_MS) !== 1) return -EAGAIN;
    const result = write(fd, addressOf(bytes) + done, bytes.length - done);
    if (result === -EAGAIN) poll(fd, POLLOUT, HURRIED_WAIT_MS);
    else if (result <= 0 && result !== -EINTR) return result || -ENOSPC;
    done += Math.max(0, result);
  }
  return 0;
}

/** For help and listings, which are a command's whole result. */
export function print(make: (display: Display) => string): void {
  const result = writeText(STDOUT, make(displayOf(STDOUT)));
  if (result < 0) throw callFailure("write", "<stdout>", result);
}
