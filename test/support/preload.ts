import { afterEach, beforeEach } from "bun:test";
import { enterScratch, leaveScratch } from "./shell.ts";

beforeEach(enterScratch);
afterEach(leaveScratch, 60_000);
