/** Requests to pipes, terminals and block devices. */
import { BLKGETSIZE64, BLKROGET, BLKRRPART, BLKSSZGET, BLKZEROOUT, FIONREAD, TIOCGWINSZ } from "./constants.ts";
import { checked, rare } from "./libc.ts";
import { struct } from "./memory.ts";

const argument = struct(16);

function ask(fd: number, request: number): number {
  return checked(rare().ioctl(fd, request, argument.bytes));
}

function askInteger(fd: number, request: number): number {
  const result = ask(fd, request);
  return result < 0 ? result : argument.getInt32(0, true);
}

export function bytesWaiting(fd: number): number {
  return askInteger(fd, FIONREAD);
}

export function isTerminal(fd: number): boolean {
  return rare().isatty(fd) === 1;
}

export function terminalColumns(fd: number): number {
  const result = ask(fd, TIOCGWINSZ);
  return result < 0 ? result : argument.getUint16(2, true);
}

export function deviceSize(fd: number): bigint {
  const result = ask(fd, BLKGETSIZE64);
  return result < 0 ? BigInt(result) : argument.getBigInt64(0, true);
}

export function sectorSize(fd: number): number {
  return askInteger(fd, BLKSSZGET);
}

export function isReadOnly(fd: number): boolean {
  return askInteger(fd, BLKROGET) > 0;
}

export function rereadPartitions(fd: number): number {
  return ask(fd, BLKRRPART);
}

export function zeroOut(fd: number, offset: bigint, length: bigint): number {
  argument.setBigUint64(0, offset, true);
  argument.setBigUint64(8, length, true);
  return ask(fd, BLKZEROOUT);
}
