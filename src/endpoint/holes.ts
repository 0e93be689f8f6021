/** Runs of zeros, found in an input and left out of an output. */

import * as C from "../../ffi/constants.ts";
import { fstat } from "../../ffi/files.ts";
import { fallocate, fileSizeLimit, ftruncate, lseek } from "../../ffi/io.ts";
import { zeroOut } from "../../ffi/ioctl.ts";
import type { Address } from "../../ffi/memory.ts";
import { callFailure } from "../failure.ts";
import { advance, inPieces, isZero, ZEROS } from "../memory.ts";
import { KiB, roundDown } from "../units.ts";
import { appends, isLostWrite, isStorage, uninterrupted } from "./port.ts";
import type { Sink } from "./sink.ts";
import type { Source } from "./source.ts";

/** The block of most file systems: a shorter run cannot be a hole. */
const HOLE_GRAIN: number = 4 * KiB;
/** Below this, writing zeros to a disk is quicker than asking it to. */
const ZERO_OUT_LEAST: number = 128 * KiB;

/** Gives a function that says how many zeros are known to lie where the input stands. */
export function holeFinder(source: Source): () => number {
  const { fd, kind } = source.port;
  if (kind !== "file") return (): number => (kind === "zero" ? Number.POSITIVE_INFINITY : 0);
  let dataUntil = 0;
  return (): number => {
    if (source.taken < dataUntil) return 0;
    const here = source.position();
    const data = lseek(fd, here, C.SEEK_DATA);
    // ENXIO means that only a hole is left, however much of the file that is by now.
    const next = data === BigInt(-C.ENXIO) ? lseek(fd, 0n, C.SEEK_END) : data;
    const hole = next === here ? lseek(fd, here, C.SEEK_HOLE) : next;
    source.moveTo(source.taken);
    if (next > here) return Number(next - here);
    dataUntil = hole > here ? Number(hole - source.origin) : Number.POSITIVE_INFINITY;
    return 0;
  };
}

/** Writes to a sink, leaving zeros out: by "punch" or "seek", as `Writing.holes` describes them. */
export class HoleWriter {
  private readonly grain: number;
  private readonly sizeLimit: bigint = fileSizeLimit();
  private able: boolean;
  /** Where the latest hole ends. A file that ends in one has yet to be given its length. */
  private holeEnd = 0;

  constructor(
    private readonly sink: Sink,
    private readonly way: "punch" | "seek",
    block: number,
  ) {
    this.grain = way === "seek" ? block : HOLE_GRAIN;
    this.able = way === "seek" || (isStorage(sink.port.kind) && !appends(sink.port.fd));
  }

  write(at: Address, length: number): void {
    if (at === ZEROS || !this.able) {
      this.run(at, length, at === ZEROS);
      return;
    }
    let start = 0;
    let zero = false;
    let next = this.grain - (this.way === "seek" ? 0 : Number(this.sink.position() % BigInt(this.grain)));
    for (let done = 0; done < length; done = next, next += this.grain) {
      if (isZero(at + done, Math.min(next, length) - done) === zero) continue;
      this.run(at + start, done - start, zero);
      start = done;
      zero = !zero;
    }
    this.run(at + start, length - start, zero);
  }

  /** Gives a file that ends in a hole its full length. */
  settle(): void {
    const { port, watch } = this.sink;
    if (port.kind !== "file" || this.holeEnd === 0 || this.holeEnd !== this.sink.offset) return;
    const end = lseek(port.fd, 0n, C.SEEK_CUR);
    const now = fstat(port.fd);
    if (typeof now === "number") throw callFailure("stat", port.name, now);
    const result = now.size < end ? uninterrupted(watch, (): number => ftruncate(port.fd, end)) : 0;
    if (result < 0) throw callFailure("truncate", port.name, result, end);
  }

  private run(at: Address, length: number, zero: boolean): void {
    if (length === 0) return;
    const left = zero && this.able ? length - this.leaveOut(length) : length;
    if (left > 0) this.writeOut(advance(at, length - left), left);
  }

  private writeOut(at: Address, length: number): void {
    if (at !== ZEROS) {
      this.sink.write(at, length);
      return;
    }
    inPieces(at, length, (piece: Address, size: number): void => {
      this.sink.watch.checkpoint();
      this.sink.write(piece, size);
    });
  }

  /** Gives how many of the zeros it has dealt with, from their start. */
  private leaveOut(length: number): number {
    if (this.way === "punch") return this.sink.port.kind === "disk" ? this.zeroDisk(length) : this.punch(length);
    this.able = this.stepOver(length) === 0;
    return this.able ? length : 0;
  }

  private stepOver(length: number): number {
    const result = this.sink.stepOver(length);
    if (result < 0) return result;
    this.sink.credit(length);
    this.holeEnd = this.sink.offset;
    return 0;
  }

  /** What the file may not grow to hold is left over, to fail as a write does. */
  private punch(length: number): number {
    const { fd, name, size = 0n } = this.sink.port;
    const here = this.sink.position();
    const room = Math.max(0, Math.min(length, Number(this.sizeLimit - here)));
    const mode = C.FALLOC_FL_PUNCH_HOLE | C.FALLOC_FL_KEEP_SIZE;
    if (room === 0 || (here < size && fallocate(fd, mode, here, BigInt(room)) < 0)) return 0;
    const result = this.stepOver(room);
    if (result === -C.EINVAL) throw callFailure("write", name, -C.EFBIG);
    return result < 0 ? 0 : room;
  }

  private zeroDisk(length: number): number {
    const { fd, name, size = 0n } = this.sink.port;
    const head = (HOLE_GRAIN - Number(this.sink.position() % BigInt(HOLE_GRAIN))) % HOLE_GRAIN;
    const middle = roundDown(Math.min(length, Number(size - this.sink.position())) - head, HOLE_GRAIN);
    if (middle < ZERO_OUT_LEAST) return 0;
    this.writeOut(ZEROS, head);
    const result = zeroOut(fd, this.sink.position(), BigInt(middle));
    // Zeros written through the cache instead would only hide that the medium has failed.
    if (isLostWrite(result)) throw callFailure("write", name, result);
    return head + (result >= 0 && this.stepOver(middle) === 0 ? middle : 0);
  }
}
