/** Writing, with all its rules: short writes are finished, EINTR is retried, and zero written means no space. */

import * as C from "../../ffi/constants.ts";
import { fstat } from "../../ffi/files.ts";
import { CALL_LIMIT, fallocate, ftruncate, lseek, startWriteback, write } from "../../ffi/io.ts";
import { type Address, copyMemory } from "../../ffi/memory.ts";
import { callFailure } from "../failure.ts";
import { allocateForDirectIo } from "../memory.ts";
import { MAX_OFFSET, MiB, roundDown } from "../units.ts";
import { dropBehind, forgetCache } from "./cache.ts";
import {
  directly,
  isStorage,
  type Patience,
  type Port,
  switchDirect,
  switched,
  waitOut,
  writeOffsetOf,
} from "./port.ts";
import { PROMPT_CALL } from "./source.ts";

/** Where bytes go. One that writes on another thread has `accepted` more than it has `written`, until it settles. */
export interface Outlet {
  accepted(): number;
  written(): number;
  write(at: Address, length: number): void;
  /** Leaves so many bytes of the output as they are. */
  skip(length: number): void;
  settle(): void;
}

export interface SinkOptions {
  /** Never divide a write. */
  readonly wholeCalls: boolean;
  /** A sync will follow, so writing back starts early and little is left for it. */
  readonly syncs: boolean;
  /** How many bytes are certain to come, or 0. */
  readonly expected: number;
  /** Under dd's `oflag=direct`, a write shorter than this turns direct I/O off. */
  readonly block: number;
}

export const PLAIN_SINK: SinkOptions = { wholeCalls: false, syncs: false, expected: 0, block: 0 };

/** ext4 writes faster into reserved blocks. Only an empty file gets them: others may be writing to any other. */
const RESERVE_STEP: number = 32 * MiB;
const WRITEBACK_STEP: number = 8 * MiB;

let bounce: Address | undefined;

export class Sink implements Outlet {
  /** The offset at which the copy starts, and how far past it the descriptor stands. */
  origin: bigint;
  offset = 0;
  /** Under dd's `oflag=direct`, a short write has had to go through the page cache. */
  leftDirectIo = false;
  private count = 0;
  private reserved = 0;
  private unflushed = 0;
  private readonly callLimit: number;
  private readonly reserves: boolean;
  private readonly patient: boolean;
  private readonly dropsCache: boolean;
  private directUntilShort: boolean;

  constructor(
    readonly port: Port,
    private readonly options: SinkOptions,
    readonly watch: Patience,
  ) {
    this.origin = writeOffsetOf(port);
    this.callLimit = isStorage(port.kind) && !options.wholeCalls ? PROMPT_CALL : CALL_LIMIT;
    this.reserves = port.fileSystem === C.EXT4_SUPER_MAGIC && port.size === 0n && options.expected >= RESERVE_STEP;
    this.patient = !port.flags.includes("nonblock");
    this.dropsCache = port.flags.includes("nocache");
    this.directUntilShort = port.flags.includes("direct");
    // The kernel completes a part of a page from its cache, and would write stale neighbours back with it.
    if (port.kind === "disk" && !port.trustsCache) forgetCache(port);
  }

  accepted(): number {
    return this.count;
  }

  written(): number {
    return this.count;
  }

  position(): bigint {
    return this.origin + BigInt(this.offset);
  }

  /** Makes the present offset the start of the copy. */
  restart(): void {
    this.origin = writeOffsetOf(this.port);
    this.offset = 0;
    this.count = 0;
  }

  /** Counts bytes as written, however they reached the output. */
  credit(length: number): void {
    this.offset += length;
    this.count += length;
    if (this.reserves) this.reserve();
    if (this.options.syncs) this.writeBack(length);
  }

  write(at: Address, length: number): void {
    const { fd, alignment, name } = this.port;
    if (this.directUntilShort && length < this.options.block) this.leaveDirectIo();
    for (let done = 0; done < length; ) {
      const asked = Math.min(length - done, this.callLimit);
      this.watch.beforeCall(fd, C.POLLOUT, asked);
      const result = alignment === 0 ? write(fd, at + done, asked) : this.writeDirect(at + done, asked);
      if (result < 0 && waitOut(result, fd, C.POLLOUT, this.patient, this.watch)) continue;
      if (result <= 0) throw callFailure("write", name, result || -C.ENOSPC);
      done += result;
      this.credit(result);
      if (this.dropsCache) dropBehind(fd, this.origin, this.offset, result);
      if (done < length) this.watch.checkpoint();
    }
  }

  /** Moves the descriptor without counting anything; 0, or minus errno. */
  stepOver(length: number): number {
    const result = length > MAX_OFFSET ? BigInt(-C.EOVERFLOW) : lseek(this.port.fd, BigInt(length), C.SEEK_CUR);
    return result < 0n ? Number(result) : 0;
  }

  /** Goes to any offset, for a rescue. */
  moveTo(offset: number): void {
    if (offset !== this.offset) this.skip(offset - this.offset);
  }

  skip(length: number): void {
    const result = this.stepOver(length);
    if (result < 0) throw callFailure("seek", this.port.name, result);
    this.offset += length;
  }

  settle(): void {
    // Every write has finished by the time it returns.
  }

  /** Gives back what a copy that fell short had reserved. Cutting a file at its own length does that. */
  release(): void {
    const now = this.reserved > this.offset ? fstat(this.port.fd) : undefined;
    const result =
      typeof now === "object" && now.size === this.position() ? ftruncate(this.port.fd, now.size) : now;
    if (typeof result === "number" && result < 0)
      throw callFailure("truncate", this.port.name, result, this.position());
  }

  private leaveDirectIo(): void {
    const result = switchDirect(this.port.fd, false);
    if (result < 0) throw callFailure("flags", this.port.name, result);
    this.directUntilShort = false;
    this.leftDirectIo = true;
  }

  private reserve(): void {
    if (this.offset + PROMPT_CALL <= this.reserved) return;
    const from = Math.max(this.reserved, this.offset);
    if (from >= this.options.expected) return;
    this.reserved = Math.min(from + RESERVE_STEP, this.options.expected);
    // A refusal needs no answer: the write itself will find out whether there is room.
    fallocate(this.port.fd, C.FALLOC_FL_KEEP_SIZE, this.origin + BigInt(from), BigInt(this.reserved - from));
  }

  private writeBack(length: number): void {
    this.unflushed += length;
    if (this.unflushed < WRITEBACK_STEP) return;
    this.unflushed = 0;
    startWriteback(this.port.fd);
  }

  /** One call. What is not a whole aligned sector goes through the page cache, which keeps its neighbours. */
  private writeDirect(at: Address, length: number): number {
    const { fd, alignment, kind } = this.port;
    const head = Number(this.position() % BigInt(alignment));
    if (head > 0 || length < alignment) return this.writeCached(at, Math.min(length, alignment - head));
    let from = at;
    const whole = roundDown(at % alignment === 0 ? length : Math.min(length, PROMPT_CALL), alignment);
    if (at % alignment !== 0) {
      bounce ??= allocateForDirectIo(PROMPT_CALL);
      copyMemory(bounce, at, whole);
      from = bounce;
    }
    const result = directly(this.port, (): number => write(fd, from, whole));
    return result === -C.EINVAL && kind === "file" ? this.writeCached(at, whole) : result;
  }

  private writeCached(at: Address, length: number): number {
    const call = (): number => write(this.port.fd, at, length);
    return this.port.path === undefined ? call() : switched(this.port, false, call);
  }
}
