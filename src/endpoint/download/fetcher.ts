/**
 * The process that makes one HTTP request. `fetch` needs an event loop, and starts a thread that unblocks every
 * signal, so it cannot run inside dj. The fetcher writes the length of an `Answer`, that answer as JSON, and then the
 * body. It exits with 0 only if the body ended as the protocol says it should.
 */
import { EINTR } from "../../../ffi/constants.ts";
import { STDOUT, write } from "../../../ffi/io.ts";
import { exit } from "../../../ffi/libc.ts";
import { addressOf } from "../../../ffi/memory.ts";
import { dependOn } from "../../../ffi/process.ts";
import { Status } from "../../failure.ts";

/** Holds the `Order`, since anyone can read a command line. */
export const ORDER_VARIABLE = "DJ_FETCH";

export type HeaderFields = Readonly<Record<string, string | undefined>>;

export interface Order {
  readonly parent: number;
  readonly url: string;
  readonly headers: Readonly<Record<string, string>>;
}

export interface Answer {
  /** The server's, or with an `error` that of a proxy which refused. Otherwise 0. */
  readonly status: number;
  /** By their names in lower case. */
  readonly headers: HeaderFields;
  /** Only the code is passed on, since Bun's messages quote the whole URL. */
  readonly error?: string;
}

/** While the pipe is full this blocks, and Bun stops reading from the socket. */
function send(bytes: Uint8Array): void {
  for (let done = 0; done < bytes.length; ) {
    const result = write(STDOUT, addressOf(bytes) + done, bytes.length - done);
    if (result > 0) done += result;
    else if (result !== -EINTR) exit(Status.io);
  }
}

function sendAnswer(answer: Answer): void {
  const frame = Buffer.from(`....${JSON.stringify(answer)}`);
  frame.writeUInt32LE(frame.length - 4);
  send(frame);
}

async function respond({ url, headers }: Order): Promise<Response> {
  try {
    return await fetch(url, {
      headers,
      redirect: "manual",
      // Servers label a stored .gz with Content-Encoding, and its checksum is that of the packed bytes.
      decompress: false,
      keepalive: false,
      timeout: false,
      tls: { rejectUnauthorized: true },
    });
  } catch (thrown) {
    const { code, status } = thrown as { code?: unknown; status?: unknown };
    const error = typeof code === "string" ? code : "";
    sendAnswer({ status: typeof status === "number" ? status : 0, headers: {}, error });
    return exit(Status.io);
  }
}

export async function runFetcher(): Promise<never> {
  try {
    const order: Order = JSON.parse(process.env[ORDER_VARIABLE] ?? "");
    if (!dependOn(order.parent)) exit(Status.system);
    const { status, headers, body } = await respond(order);
    sendAnswer({ status, headers: Object.fromEntries(headers) });
    if (body) for await (const chunk of body) send(chunk);
  } catch {
    exit(Status.io);
  }
  return exit(Status.ok);
}
