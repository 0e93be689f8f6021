/** dj runs as a fetcher when it is started under this name. */
export const FETCHER_NAME = "dj-fetch";
