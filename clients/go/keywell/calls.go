package keywell

import (
	"context"
	"time"

	"keywell.example/keywell.git/clients/go/keywellv1"
)

// ClaimKeys spends keys. It is never resent: after an error some may be spent, and lost.
func (c *Client) ClaimKeys(ctx context.Context, request *keywellv1.ClaimKeysRequest) ([]*keywellv1.ClaimResult, error) {
	answer, err := once(ctx, c, c.keys.ClaimKeys, request)
	return answer.GetResults(), err
}

// ResetKeys drops a device's unclaimed keys, and says how many. It is never resent: that could
// drop newer ones.
func (c *Client) ResetKeys(ctx context.Context, device *keywellv1.Device) (uint32, error) {
	answer, err := once(ctx, c, c.keys.ResetKeys, &keywellv1.ResetKeysRequest{Device: device})
	return answer.GetDroppedKeys(), err
}

// UploadKeys stores one device's keys, all or nothing. It is retried.
func (c *Client) UploadKeys(ctx context.Context, upload *keywellv1.UploadKeysRequest) (*keywellv1.UploadKeysResponse, error) {
	return retried(ctx, c, c.keys.UploadKeys, upload)
}

// BulkUploadKeys stores the keys of many devices, each named once, and returns a result for each
// in order. After a broken stream, those without a result are sent again.
func (c *Client) BulkUploadKeys(ctx context.Context, uploads []*keywellv1.UploadKeysRequest) (results []*keywellv1.BulkUploadKeysResponse, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stalled := time.AfterFunc(c.Patience, cancel)
	defer stalled.Stop()
	var pause pauses
	for {
		err = c.uploadAll(ctx, uploads[len(results):], func(result *keywellv1.BulkUploadKeysResponse) {
			results = append(results, result)
			stalled.Reset(c.Patience)
		})
		if !isTransient(err) || !pause.wait(ctx) {
			return results, err
		}
	}
}

func (c *Client) uploadAll(ctx context.Context, uploads []*keywellv1.UploadKeysRequest, keep func(*keywellv1.BulkUploadKeysResponse)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.keys.BulkUploadKeys(ctx)
	if err != nil {
		return err
	}
	go func() {
		for _, upload := range uploads {
			// Recv gives the cause.
			if stream.Send(&keywellv1.BulkUploadKeysRequest{Upload: upload}) != nil {
				return
			}
		}
		_ = stream.CloseSend()
	}()
	for range uploads {
		result, err := stream.Recv()
		if err != nil {
			return err
		}
		keep(result)
	}
	return nil
}

// GetCounts returns each device's counts, in order. It is retried.
func (c *Client) GetCounts(ctx context.Context, devices ...*keywellv1.Device) ([]*keywellv1.DeviceCounts, error) {
	answer, err := retried(ctx, c, c.keys.GetCounts, &keywellv1.GetCountsRequest{Devices: devices})
	return answer.GetResults(), err
}

// ListDevices returns all of a user's devices. It is retried.
func (c *Client) ListDevices(ctx context.Context, userID string) (devices []*keywellv1.ListedDevice, err error) {
	request := &keywellv1.ListDevicesRequest{UserId: userID}
	for {
		page, err := retried(ctx, c, c.keys.ListDevices, request)
		if err != nil {
			return nil, err
		}
		devices = append(devices, page.Devices...)
		if request.PageToken = page.NextPageToken; request.PageToken == "" {
			return devices, nil
		}
	}
}

// DeleteDevice deletes a device's keys. It is retried.
func (c *Client) DeleteDevice(ctx context.Context, device *keywellv1.Device) error {
	_, err := retried(ctx, c, c.keys.DeleteDevice, &keywellv1.DeleteDeviceRequest{Device: device})
	return err
}

// DeleteUser deletes the keys of all of a user's devices. It is retried.
func (c *Client) DeleteUser(ctx context.Context, userID string) error {
	_, err := retried(ctx, c, c.keys.DeleteUser, &keywellv1.DeleteUserRequest{UserId: userID})
	return err
}
