/** One request and its response, as blocking calls. A fetcher does the work. */
import { EINTR, O_RDWR, POLLIN } from "../../../ffi/constants.ts";
import { open, stat } from "../../../ffi/files.ts";
import { poll, read, setPipeSize } from "../../../ffi/io.ts";
import { type Address, view } from "../../../ffi/memory.ts";
import { type Child, endChild, startChild } from "../../../ffi/process.ts";
import { allocate } from "../../base/memory.ts";
import { MiB } from "../../base/units.ts";
import { callFailure } from "../../failure.ts";
import type { Signals } from "../../reporting.ts";
import { fetcherEnvironment, timeoutMs } from "./environment.ts";
import { type Answer, ORDER_VARIABLE, type Order } from "./fetcher.ts";
import { FETCHER_NAME } from "./fetcher-name.ts";

const OWN_PROGRAM = "/proc/self/exe";
const POLL_MS = 50;

/** A failure of the network or the server, which another try may not meet. */
export class Dropped extends Error {}

export interface Transfer extends Answer {
  /** Gives 0 at the proper end of the body, and throws `Dropped` at any other. */
  read(at: Address, length: number): number;
  /** May be called at any time, and more than once. */
  end(): void;
}

let nowhere: number | undefined;
let answerBuffer: Address | undefined;

function startFetcher(order: Order): Child {
  nowhere ??= open("/dev/null", O_RDWR);
  if (nowhere < 0) throw callFailure("open", "/dev/null", nowhere);
  // The link leads to this very program even after an upgrade has replaced its file.
  const path = typeof stat(OWN_PROGRAM) === "number" ? process.execPath : OWN_PROGRAM;
  const environment = fetcherEnvironment({ [ORDER_VARIABLE]: JSON.stringify(order) });
  const child = startChild(path, FETCHER_NAME, environment, nowhere);
  if (typeof child === "number") throw callFailure("open", FETCHER_NAME, child);
  // A pipe that stays narrow is only slower.
  setPipeSize(child.output, MiB);
  return child;
}

/** Counts its waits instead of reading a clock, so that time spent suspended is not held against the server. */
function readInTime(fd: number, at: Address, length: number, limit: number, signals: Signals): number {
  for (let waited = 0; waited < limit; waited += POLL_MS) {
    signals.checkpoint();
    const ready = poll(fd, POLLIN, POLL_MS);
    const result = ready > 0 ? read(fd, at, length) : ready;
    if (result < 0 && result !== -EINTR) throw callFailure("read", FETCHER_NAME, result);
    if (ready > 0 && result >= 0) return result;
  }
  throw new Dropped(`the server sent nothing for ${limit / 1000} s`);
}

/** Reads until `length` bytes have come or the body has ended, and says how many came. */
export function readFully(source: Pick<Transfer, "read">, at: Address, length: number): number {
  let done = 0;
  for (let got = 1; got > 0 && done < length; done += got) got = source.read(at + done, length - done);
  return done;
}

function readAnswer(source: Pick<Transfer, "read">): Answer {
  answerBuffer ??= allocate(MiB);
  const length = readFully(source, answerBuffer, 4) === 4 ? view(answerBuffer, 4).readUInt32LE() : undefined;
  if (length === undefined || length > MiB || readFully(source, answerBuffer, length) < length)
    throw new Dropped("the response could not be read");
  return JSON.parse(view(answerBuffer, length).toString());
}

/** Returns once the headers are in. */
export function startTransfer(url: string, headers: Order["headers"], signals: Signals): Transfer {
  const limit = timeoutMs();
  signals.mayBlock();
  const child = startFetcher({ parent: process.pid, url, headers });
  let status: number | undefined;
  const end = (): void => {
    status ??= endChild(child);
  };
  const readPipe = (at: Address, length: number): number => {
    try {
      const got = status === undefined ? readInTime(child.output, at, length, limit, signals) : 0;
      if (got > 0) return got;
    } catch (thrown) {
      end();
      throw thrown;
    }
    end();
    if (status !== 0) throw new Dropped("the connection was lost");
    return 0;
  };
  try {
    return { ...readAnswer({ read: readPipe }), read: readPipe, end };
  } catch (thrown) {
    end();
    throw thrown;
  }
}
