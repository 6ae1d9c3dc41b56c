/* rclone cannot make a server sync its disk. An object store answers only once an upload is durable, but a
 * file server, such as sshd, may hold it in memory for a while. So nothing is deleted or replaced there until
 * the server has had the time in which Linux writes its cache back. */
#pragma once

#include "backup/folder.h"

/* Starts that time anew. */
void write_back_begin(struct folder *folder);

/* Waits for the rest of it, if the folder is on such a server. */
bool write_back_await(struct folder *folder, struct error *error) MUST_CHECK;
