#include "fabrics.h"

#include "wire.h"

#include <stdio.h>
#include <string.h>

enum {
    OPCODE_FABRICS = 0x7f,
    DIRECTION_TO_HOST = 1 << 1,

    FABRICS_TYPE = 4,
    TYPE_PROPERTY_SET = 0x00,
    TYPE_CONNECT = 0x01,
    TYPE_PROPERTY_GET = 0x04,

    CONNECT_QID = 42,
    CONNECT_SQSIZE = 44,
    CONNECT_DATA_HOSTID = 0,
    CONNECT_DATA_SUBNQN = 256,
    CONNECT_DATA_BYTES = 1024,

    STATUS_SEQUENCE_ERROR = STATUS_DO_NOT_RETRY | 0x00c,
    STATUS_BAD_CONNECT = STATUS_DO_NOT_RETRY | 0x182,
};

enum {
    PROPERTY_OFFSET = 44,
    PROPERTY_VALUE = 48,

    PROPERTY_CAP = 0x00,
    PROPERTY_VS = 0x08,
    PROPERTY_CC = 0x14,
    PROPERTY_CSTS = 0x1c,

    CAP_TIMEOUT_SHIFT = 24,
    CAP_NVM_COMMAND_SET_BIT = 37,
    CAP_OTHER_COMMAND_SETS_BIT = 43,
    CC_ENABLE = 1 << 0,
    CC_SHUTDOWN = 3 << 14,
    CSTS_READY = 1 << 0,
    CSTS_SHUTDOWN_COMPLETE = 2 << 2,

    QUEUE_ENTRIES = 128,
    READY_HALF_SECONDS = 60,
    IO_QUEUES = 4,
    FEATURE_QUEUE_COUNT = 0x07,
};

/* Identify Controller. */
enum {
    CONTROLLER_VER = 80,
    CONTROLLER_KAS = 320,
    CONTROLLER_MAXCMD = 514,
    CONTROLLER_SGLS = 536,
    CONTROLLER_SUBNQN = 768,
    CONTROLLER_IOCCSZ = 1792,
    CONTROLLER_IORCSZ = 1796,
    CONTROLLER_MSDBD = 1803,

    KAS_ONE_SECOND = 10,
    SGLS_WITH_OFFSETS = 1 << 0 | 1 << 20,
    CAPSULE_UNIT_BYTES = 16,
};

static struct completion succeed(uint64_t result)
{
    return (struct completion){.result = result};
}

static struct completion fail(uint16_t status)
{
    return (struct completion){.status = status};
}

static struct completion connect_queue(struct queue *queue, const uint8_t *sqe, const uint8_t *data,
                                       uint32_t bytes)
{
    if (queue->entries)
        return fail(STATUS_SEQUENCE_ERROR);
    if (bytes < CONNECT_DATA_BYTES ||
        strncmp((const char *)data + CONNECT_DATA_SUBNQN, queue->nqn, NQN_BYTES) != 0)
        return fail(STATUS_BAD_CONNECT);

    emu_set_host(queue->emu, data + CONNECT_DATA_HOSTID);
    queue->id = (uint16_t)get_le(sqe + CONNECT_QID, 2);
    queue->entries = (uint32_t)get_le(sqe + CONNECT_SQSIZE, 2) + 1;
    return succeed(CONTROLLER_ID);
}

/* Taken from Identify, so that the two agree for every personality. */
static uint64_t version(struct emu *emu)
{
    const uint8_t sqe[SQE_BYTES] = {[SQE_OPCODE] = ADMIN_IDENTIFY, [SQE_CDW10] = CNS_CONTROLLER};
    uint8_t page[IDENTIFY_BYTES] = {0};

    emu_admin(emu, sqe, page, sizeof(page), NULL);
    return get_le(page + CONTROLLER_VER, 4);
}

static uint64_t capabilities(struct emu *emu)
{
    const uint8_t sqe[SQE_BYTES] = {[SQE_OPCODE] = ADMIN_IDENTIFY, [SQE_CDW10] = CNS_COMMAND_SETS};
    uint8_t page[IDENTIFY_BYTES];
    uint64_t has_others = emu_admin(emu, sqe, page, sizeof(page), NULL) == STATUS_SUCCESS;

    return has_others << CAP_OTHER_COMMAND_SETS_BIT | UINT64_C(1) << CAP_NVM_COMMAND_SET_BIT |
           READY_HALF_SECONDS << CAP_TIMEOUT_SHIFT | (QUEUE_ENTRIES - 1);
}

static struct completion get_property(const struct queue *queue, uint64_t property)
{
    switch (property) {
    case PROPERTY_CAP:
        return succeed(capabilities(queue->emu));
    case PROPERTY_VS:
        return succeed(version(queue->emu));
    case PROPERTY_CC:
        return succeed(queue->configuration);
    case PROPERTY_CSTS:
        return succeed((queue->configuration & CC_ENABLE ? CSTS_READY : 0) |
                       (queue->configuration & CC_SHUTDOWN ? CSTS_SHUTDOWN_COMPLETE : 0));
    default:
        return fail(STATUS_INVALID_FIELD);
    }
}

static struct completion execute_property(struct queue *queue, const uint8_t *sqe)
{
    uint64_t property = get_le(sqe + PROPERTY_OFFSET, 4);

    if (sqe[FABRICS_TYPE] == TYPE_PROPERTY_GET)
        return get_property(queue, property);
    if (sqe[FABRICS_TYPE] != TYPE_PROPERTY_SET || property != PROPERTY_CC)
        return fail(STATUS_INVALID_FIELD);

    queue->configuration = (uint32_t)get_le(sqe + PROPERTY_VALUE, 4);
    return succeed(0);
}

static void describe_transport(const struct queue *queue, uint8_t *page)
{
    put_le(page + CONTROLLER_KAS, 2, KAS_ONE_SECOND);
    put_le(page + CONTROLLER_MAXCMD, 2, QUEUE_ENTRIES);
    put_le(page + CONTROLLER_SGLS, 4, SGLS_WITH_OFFSETS);
    snprintf((char *)page + CONTROLLER_SUBNQN, NQN_BYTES, "%s", queue->nqn);
    put_le(page + CONTROLLER_IOCCSZ, 4, (SQE_BYTES + MOST_TRANSFER_BYTES) / CAPSULE_UNIT_BYTES);
    put_le(page + CONTROLLER_IORCSZ, 4, 1);
    page[CONTROLLER_MSDBD] = 1;
}

static struct completion execute_admin(struct queue *queue, const uint8_t *sqe, uint8_t *data, uint32_t bytes)
{
    uint8_t opcode = sqe[SQE_OPCODE];
    uint8_t selector = sqe[SQE_CDW10];
    bool is_feature = opcode == ADMIN_SET_FEATURES || opcode == ADMIN_GET_FEATURES;

    if (opcode == OPCODE_FABRICS)
        return execute_property(queue, sqe);
    if (opcode == ADMIN_KEEP_ALIVE)
        return succeed(0);
    if (opcode == ADMIN_ASYNC_EVENT)
        return (struct completion){.withheld = true};
    if (is_feature && selector == FEATURE_QUEUE_COUNT)
        return succeed((IO_QUEUES - 1) << 16 | (IO_QUEUES - 1));

    uint32_t result;
    uint16_t status = emu_admin(queue->emu, sqe, data, bytes, &result);

    if (status == STATUS_SUCCESS && opcode == ADMIN_IDENTIFY && selector == CNS_CONTROLLER)
        describe_transport(queue, data);
    return (struct completion){.result = result, .status = status};
}

struct completion fabrics_execute(struct queue *queue, const uint8_t sqe[64], uint8_t *data, uint32_t bytes)
{
    if (sqe[SQE_OPCODE] == OPCODE_FABRICS && sqe[FABRICS_TYPE] == TYPE_CONNECT)
        return connect_queue(queue, sqe, data, bytes);
    if (!queue->entries)
        return fail(STATUS_SEQUENCE_ERROR);
    if (queue->id == 0)
        return execute_admin(queue, sqe, data, bytes);

    uint32_t result;
    uint16_t status = emu_io(queue->emu, sqe, data, bytes, NULL, 0, &result);
    return (struct completion){.result = result, .status = status};
}

bool fabrics_returns_data(const uint8_t sqe[64])
{
    return sqe[sqe[SQE_OPCODE] == OPCODE_FABRICS ? FABRICS_TYPE : SQE_OPCODE] & DIRECTION_TO_HOST;
}
