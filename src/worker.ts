/** What every other thread runs: it is sent one job, and serves it. */
import { type ReadAheadJob, serveReadAhead } from "./endpoint/ahead.ts";
import { serveWriteBehind, type WriteBehindJob } from "./endpoint/behind.ts";
import { serveWatch, type WatchJob } from "./report/watcher.ts";
import { type DigestJob, serveDigest } from "./stage/digest.ts";

declare const self: Worker;

self.onmessage = ({ data: job }: MessageEvent<WatchJob | ReadAheadJob | WriteBehindJob | DigestJob>): void => {
  if (job.kind === "watch") serveWatch(job);
  else if (job.kind === "readAhead") serveReadAhead(job);
  else if (job.kind === "writeBehind") serveWriteBehind(job);
  else serveDigest(job);
};
